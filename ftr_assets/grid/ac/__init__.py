"""The AC model of the grid."""
