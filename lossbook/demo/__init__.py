"""A synthetic UK hire-purchase book whose parameters are known."""

from lossbook.demo._book import Book, generate_book, generate_parts
from lossbook.demo._parameters import Parameters
from lossbook.demo._write import write_book

__all__ = ["Book", "Parameters", "generate_book", "generate_parts", "write_book"]
