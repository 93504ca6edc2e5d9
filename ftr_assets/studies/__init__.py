"""The market designer's questions. Each study is a function that gives tables and plots."""
