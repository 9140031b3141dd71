"""Record the seeded output of every route, to show that a change to the code left each bit as it was."""
