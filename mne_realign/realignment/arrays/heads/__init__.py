"""One head frame for the sessions of a person, who was digitised anew in each."""
