"""Files, bags and other stacks' messages, to and from edges."""
