"""Simulators with a cheap level and a costly one."""
