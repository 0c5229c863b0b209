import moving_scenes
import pytest


@pytest.fixture
def jump():
    """A recording in which the head jumps, its still twin, and its head positions."""
    return *moving_scenes.jumping(), moving_scenes.jump_table()
