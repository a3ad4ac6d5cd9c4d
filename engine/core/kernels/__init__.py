"""Compiled numerical loops, which import nothing about instruments or markets."""
