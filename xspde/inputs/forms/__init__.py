"""The forms that data come in, brought to one: a Dataset of plain arrays."""
