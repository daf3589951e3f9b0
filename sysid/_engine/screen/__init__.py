"""Finds the samples that are no measurement.

A pattern in one signal only makes samples suspect (`suspects`). A model that is fitted without the
suspects then decides (`pilot`, `trial`). A record with no suspect costs a few passes over it.
"""
