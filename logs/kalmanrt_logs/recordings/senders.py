"""Keeping apart the senders of one kind of message: buses, J1939 addresses, NMEA talkers and ROS frames."""

from collections.abc import Callable, Collection

Sender = tuple[str, ...]  # its labels, such as a bus and an address
_MOST_WARNINGS, _MOST_KNOWN = 5, 10_000


def kind_of_group(group: str) -> str:
    """A group is a kind of message, perhaps with labels of its sender: KIND@LABEL."""
    return group.partition("@")[0]


class Senders:
    """Each group gets the messages of one sender: the first that fits its labels, until a preferred one turns up."""

    def __init__(self, groups: Collection[str], warn: Callable[[str], None]) -> None:
        self._groups, self._warn, self._warnings = groups, warn, 0
        self._chosen: dict[str, tuple[Sender, bool]] = {}
        self._known: dict[tuple[str, Sender], list[str]] = {}

    def groups_of(self, kind: str, sender: Sender, is_preferred: bool = False) -> list[str]:
        if (found := self._known.get((kind, sender))) is None:
            fitting = [g for g in self._groups if kind_of_group(g) == kind and {*g.split("@")[1:]} <= {*sender}]
            is_named = any("@" in group for group in fitting)
            found = [group for group in fitting if self._takes(group, sender, is_preferred, is_named)]
            if len(self._known) < _MOST_KNOWN:
                self._known[kind, sender] = found
        return found

    def _takes(self, group: str, sender: Sender, is_preferred: bool, is_named: bool) -> bool:
        chosen, was_preferred = self._chosen.setdefault(group, (sender, is_preferred))
        if chosen == sender:
            return True
        if takes_over := is_preferred and not was_preferred:
            self._chosen[group], chosen, sender = (sender, True), sender, chosen
            self._known.clear()
        if (takes_over or not is_named) and (count := self._warnings) < _MOST_WARNINGS:
            ours, theirs = (
                "@".join(label for label in one if label not in other)
                for one, other in ((chosen, sender), (sender, chosen))
            )
            self._warn(
                f"{group} comes from {ours or 'an unnamed sender'}, which is read{' from here on' * takes_over}, and "
                f"from {theirs or 'an unnamed one'}, which is not. For that one, write {group}@{theirs} in the map."
            )
            self._warnings = count + 1
        return takes_over
