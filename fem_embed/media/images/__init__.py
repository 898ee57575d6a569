"""Segmented images from files."""
