# mypy: ignore-errors
"""A pendulum in gusts of wind, filmed at 20 frames a second."""

import math

FRAME = 0.05  # seconds


def transition(x, p):
    angle, speed = x
    speed -= FRAME * (9.81 / p.length * math.sin(angle) + p.drag * speed)
    return angle + FRAME * speed, speed


def transition_sd(x, p):
    return 0.0, p.gusts * math.sqrt(FRAME)


def observation(x, p):
    angle, _ = x
    return p.length * math.sin(angle), -p.length * math.cos(angle)


def observation_sd(x, p):
    return p.blur
