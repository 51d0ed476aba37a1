"""The mains and other narrow lines."""
