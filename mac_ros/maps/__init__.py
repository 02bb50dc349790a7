"""Place maps on the earth, and robots in maps."""
