"""Keep the loop closures that hold a pose graph together best."""
