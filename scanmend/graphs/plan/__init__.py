"""From a mask to the windows that will be filled."""
