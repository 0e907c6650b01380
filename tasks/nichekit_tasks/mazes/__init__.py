"""Implements the Kheperax maze (Grillotti and Cully, 2023).

A policy drives a two-wheeled robot that has three lasers and two bumpers.
"""
