"""What related models share: steps, inputs and smoothers that are too particular for `declare`."""
