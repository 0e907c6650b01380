"""A problem on texts, in a module that a worker can import."""

import string
from dataclasses import dataclass


def judge(text):
    vowels = sum(letter in "aeiou" for letter in text)
    extras = {"upper": text.upper(), "objectives": [text.count("x"), text.count("y")]}
    return 1 + text.count("x"), [len(text) / 12, vowels / 12], extras


def mutate(text, rng):
    place = rng.integers(len(text) + 1)
    return (
        text[:place] + rng.choice(list(string.ascii_lowercase)) + text[place + rng.integers(2) :]
    )[:12]


@dataclass
class Word:
    letters: str
