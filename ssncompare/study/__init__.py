"""Running a sweep, storing its rows, and drawing verdicts from them."""
