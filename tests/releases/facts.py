"""An interface as facts, `{subject: {trait, ...}}`, and what counts as breaking it.

A later release must keep every subject and trait, and may add more. Burdens are the other way
round: it may drop one, but not add one to a subject that was released.
"""

_BURDENS = ("needs ", "may be ")


def breaks(released, current):
    """A sentence for each way in which `current` would fail a program written for `released`."""
    found = []
    for subject, traits in sorted(released.items()):
        if subject not in current:
            found.append(f"{subject}: is gone")
            continue
        lost, gained = sorted(traits - current[subject]), sorted(current[subject] - traits)
        found += [f"{subject}: lost '{one}'" for one in lost if not one.startswith(_BURDENS)]
        found += [f"{subject}: now {one}" for one in gained if one.startswith(_BURDENS)]
    return found


def to_text(facts):
    return "".join(" | ".join([key, *sorted(facts[key])]) + "\n" for key in sorted(facts))


def from_text(text):
    rows = (line.split(" | ") for line in text.splitlines())
    return {subject: set(traits) for subject, *traits in rows}
