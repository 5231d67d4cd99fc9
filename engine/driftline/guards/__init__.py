"""Meeting a bad feed: stuck sensors, outliers and changes of scale.

Every model has the settings of `declare.limits`. One that declares such a setting again, with its
own default, applies it inside its step through `checks` and `monitor`. `wrapper` applies the others.
`flat_line` and `calm` look after a learned scale: before there is one, and when it has become far too large.
"""
