Realignment: accuracy
---------------------

The error is the norm of the difference from the true field, as a percentage of that
field, with each channel in units of its nominal noise. The sources are 600 cortical
dipoles of the sample subject. A move turns by 0.5° for each millimetre, and each figure
is the mean of three moves. The noise gain is in brackets.

================  =======  ==========  ==========  =============  ===========  ==============
Case              Nothing  Default     With a BEM  ft_megrealign  Field map    maxwell_filter
================  =======  ==========  ==========  =============  ===========  ==============
Neuromag, 3 mm    10.8     0.2 (1.28)  0.1 (1.22)  1.8 (1.27)     4.9 (0.54)   9.5 (1.28)
Neuromag, 10 mm   31.4     1.0 (1.41)  0.6 (1.41)  3.6 (2.11)     6.3 (0.63)   10.5 (1.49)
Neuromag, 20 mm   74.0     5.3 (1.42)  4.2 (1.41)  8.8 (3.58)     12.1 (0.82)  19.6 (2.37)
CTF 275, 10 mm    32.7     1.3 (1.39)  0.7 (1.39)  2.9 (1.25)     5.8 (0.61)   12.0 (1.59)
Neuromag to CTF            1.4 (1.28)  1.1 (1.29)  4.3 (1.60)     5.6 (0.48)
CTF to Neuromag            2.0 (1.42)  1.3 (1.44)  3.5 (2.12)     7.5 (0.81)
================  =======  ==========  ==========  =============  ===========  ==============

``ft_megrealign`` stands for ``method="knosche"``, which gives FieldTrip's numbers to 1e-9.
The field map is MNE's, as in ``interpolate_to``. It and ``maxwell_filter`` also remove
noise or interference, which this table does not reward.

.. code-block:: console

   $ python benchmarks/realign_accuracy.py

Realignment: what a study gains
-------------------------------

Twelve simulated subjects sit 5 to 20 mm from one position, and show an effect of 10 nAm
over 100 trials. For the dipole, three runs of a subject are averaged and then fitted,
twelve times. The heads are deformed copies of the template that our default fits, which
favours it; the table above has no such advantage.

==================  ====================  =====================  =====================
Method              Grand average, error  Mean t, ten best       Dipole, median, worst
==================  ====================  =====================  =====================
Nothing             29.7%                 10.7                   7.3 mm, 16.7 mm
``maxwell_filter``  2.3%                  23.4                   2.6 mm, 4.9 mm
Default             0.3%                  24.9                   2.5 mm, 6.1 mm
==================  ====================  =====================  =====================

Either method more than doubles the t value at the ten best sensors, and cuts the dipole's
error to a third. What is left of that error is mostly noise, so the two tie there.

.. code-block:: console

   $ python benchmarks/realign_benefit.py
