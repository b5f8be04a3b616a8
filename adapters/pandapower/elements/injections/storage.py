"""Storages: loads that can be negative. Their charge does not bind them."""

from ciflow.adapters.pandapower.reading.element import Demand


class Storage(Demand):
    name = "storage"
