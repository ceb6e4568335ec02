"""One reader a data format. Each gives a `Stored` array, and raises `InputError` without the file's name."""
