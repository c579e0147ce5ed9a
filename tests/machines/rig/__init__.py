"""Builds and drives the virtual machines that the scenarios run on."""
