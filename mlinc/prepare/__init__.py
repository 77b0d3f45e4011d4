"""The steps that turn the data as read into the array that is fitted."""
