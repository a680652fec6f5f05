"""Maximum likelihood for given blocks and numbers of modes."""
