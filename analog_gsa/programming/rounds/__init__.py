"""The arithmetic of programming in rounds. docs/method.md has the formulae."""
