"""Rights: their kinds, their use of the grid, their calendar, and the book of who holds what."""
