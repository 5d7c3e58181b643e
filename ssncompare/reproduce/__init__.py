"""Published numbers beside ours. They stand here alone, where no solver can read them."""
