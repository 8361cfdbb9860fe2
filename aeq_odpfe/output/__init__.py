"""The tables of a result, and their renderings as text, a report, a workbook and layers."""
