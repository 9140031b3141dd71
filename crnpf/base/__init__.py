"""What every other room rests on: errors, limits, checks of arguments, and the decoding of text."""
