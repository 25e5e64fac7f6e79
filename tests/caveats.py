"""A mark that names the warnings which a test expects, by how they begin. Any other one fails the test."""

import pytest

AS_PUBLISHED = "The method as published trusts every answer"
UNTRIED = r".* action\(s\) in .* were never tried"
THIN = "Much of the task has too few samples"
NO_RETURN = "The run made a choice in"
SLOW = "The process mixes slowly"
TOO_SHORT = "The policy's trial was too short"


def expects(*openings):
    return pytest.mark.filterwarnings("error::UserWarning", *(f"ignore:{each}" for each in openings))
