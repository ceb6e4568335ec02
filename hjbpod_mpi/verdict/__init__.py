"""A route's controller -> measurements on it -> a list of findings."""
