"""Rewards that tests name on the command line."""

import random

from tepo_trainer import is_correct


def noisy_parity(response, answer):
    """It draws from the global generator, which a resumed run must reproduce."""
    return (sum(response.encode()) + (random.random() < 0.2)) % 2


def always(response, answer):
    return True


def words(response, answer):
    return "good"


_earlier = []


def shuffled(response, answer):
    """The reward of another response, drawn from the last thousand."""
    _earlier.append(is_correct(response, answer))
    return random.choice(_earlier[-1000:])
