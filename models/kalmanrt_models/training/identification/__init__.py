"""System identification: fitting f, h, Q and R to true states, with no filter in the loop."""
