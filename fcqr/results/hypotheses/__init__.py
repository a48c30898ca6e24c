"""Whether groups differ: the test, and the periods that are held out for it."""
