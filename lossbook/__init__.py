"""lossbook: an open credit-risk pipeline for car finance and other retail loans."""

__version__ = "0.2.0"
