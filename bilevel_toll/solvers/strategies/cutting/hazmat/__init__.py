"""Cutting planes for tolls on carriers of hazardous loads (Takalloo, 2020, chapter 3)."""
