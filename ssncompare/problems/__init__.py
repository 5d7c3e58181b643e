"""The problems, a folder each: problem.py judges, ssn.py and nlp.py solve."""
