"""Keeps the routes of every switch to every prefix desired, and the deliveries behind them."""

from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Ints
from geminet.switches.sync.fabric import Fabric
from geminet.switches.sync.transit import Transit
from geminet.switches.tables import pipeline
from geminet.switches.tables.layout import Layout
from geminet.switches.tables.rows import COOKIE, FLOW_KEYS, FORM, GROUP, Form, flow_row, new_rows
from geminet.switches.tables.runs import flagged, spread


class Waits(NamedTuple):
    """Pairs in rising order, each with the place of an obstacle. A pair may have several."""

    pair: Ints
    obstacle: Ints


class PrefixRoutes:
    """The pairs' routes. `waits` has what keeps any from leading to its pair's group."""

    def __init__(self, layout: Layout, fabric: Fabric, transit: Transit) -> None:
        self._fabric, self._switch_place = fabric, transit.switch_place
        self._egress_switch = layout.egress_switch
        self._cookies = np.array([egress.cookie for egress in layout.prefixes], np.int64)
        self._is_marked = np.array([bool(egress.dscp) for egress in layout.prefixes])
        self._count = np.array(list(map(len, layout.routes)), np.int64)
        self._first = self._count.cumsum() - self._count
        # By route: its key, and the place and the entry of its delivery.
        routes = [route for own in layout.routes for route in own]
        flows = {prefix: flow for own in layout.prefixes.values() for prefix, flow in own.items()}
        rows = {flow: flow_row(0, flow) for flow in set(flows.values())}
        self._route_key, delivery_key = np.array(
            [
                (FLOW_KEYS.key_of(key), FLOW_KEYS.key_of(pipeline.delivery_key(prefix)))
                for key, prefix in routes
            ]
        ).T
        switch = self._egress_switch.repeat(self._count)
        self._delivery_place = fabric.places(switch, delivery_key)
        self._delivery = fabric.entries(switch, np.array([rows[flows[one]] for _, one in routes]))
        self.waits = Waits(*np.zeros((2, 0), np.int64))

    def cookies(self, pairs: Ints) -> Ints:
        return np.asarray(self._cookies[pairs % len(self._cookies)])

    def _of(self, pairs: Ints) -> tuple[Ints, Ints, Ints]:
        """For each route of the pairs: its pair's place among them, its number, and its place."""
        ingress, egress = np.divmod(pairs, len(self._cookies))
        owner, number = spread(self._first[egress], self._count[egress])
        return owner, number, self._fabric.places(ingress[owner], self._route_key[number])

    def work_without(self, pairs: Ints, own_group: Ints) -> Flags:
        """Whether all of each pair's routes lead to other groups, such as forks', that deliver."""
        fabric, (owner, _, place) = self._fabric, self._of(pairs)
        way = fabric.first_way[fabric.held[place]]
        group = fabric.group_place[way] * (fabric.held[place] > 0)
        works = (group > 0) & (group != own_group[owner])
        works[works] = fabric.delivers(way[works])
        return ~flagged(owner[~works], len(pairs))

    def desire(self, pairs: Ints, has_split: Flags, group: Ints) -> None:
        """Desire the routes. Each stays as it is without a group, or a delivery at the egress."""
        fabric, (owner, number, place) = self._fabric, self._of(pairs)
        ingress, egress = np.divmod(pairs, len(self._cookies))
        # Without a route that drops, a shorter prefix would take its traffic somewhere wrong.
        form = np.where(has_split, Form.ENTER, Form.DROP)
        cookie = np.where(has_split, self._cookies[egress], pipeline.DROP.cookie)
        route = fabric.entries(
            ingress, new_rows(len(pairs), {FORM: form, COOKIE: cookie, GROUP: group})
        )

        delivery, at_egress = self._delivery[number], self._delivery_place[number]
        is_own = (ingress == self._egress_switch[egress])[owner]
        is_taken = is_own & fabric.is_foreign[at_egress]
        fabric.desired[at_egress[is_own]] = (delivery * ~is_taken)[is_own]
        arrives = (fabric.held[at_egress] == delivery) & fabric.is_settled(at_egress)
        is_early = has_split[owner] & ~arrives
        stays = is_early | (has_split & (group == 0))[owner]
        entry = np.where(is_own, delivery, np.where(stays, fabric.held[place], route[owner]))
        entry *= ~(is_own & self._is_marked[egress][owner])  # The plain route delivers all classes.
        fabric.desired[place] = entry * ~fabric.is_foreign[place]

        obstacle = self._switch_place[self._egress_switch[egress]][owner] * is_early
        obstacle = np.where(
            fabric.is_foreign[place], place, np.where(is_taken, at_egress, obstacle)
        )
        kept = ~np.isin(self.waits.pair, pairs, kind="table")
        pair = np.concatenate([self.waits.pair[kept], pairs[owner[obstacle > 0]]])
        obstacle = np.concatenate([self.waits.obstacle[kept], obstacle[obstacle > 0]])
        order = pair.argsort(kind="stable")
        self.waits = Waits(pair[order], obstacle[order])
