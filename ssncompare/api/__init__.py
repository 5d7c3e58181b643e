"""The Python interface; `ssncompare` itself exports its names."""
