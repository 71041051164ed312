"""ESMA's report of underlying exposures in ISO 20022 XML (auth.099), as rows of Annex 5."""

from lossbook.errors import InputError
from lossbook.tape import _limits
from lossbook.tape._xml import Records

ROOT = "ScrtstnNonAsstBckdComrclPprUndrlygXpsrRpt"
# The element that holds each field. Its value may lie a level or two further in.
_ELEMENTS = {
    "ScrtstnIdr": 1,
    "OrgnlUndrlygXpsrIdr": 2,
    "CutOffDt": 6,
    "RedDt": 9,
    "Clssfctn": 10,
    "LglForm": 14,
    "PdctTp": 23,
    "OrgtnDt": 24,
    "MtrtyDt": 25,
    "OrgnlTerm": 26,
    "Ccy": 28,  # an attribute of the amounts
    "OrgnlPrncplBal": 29,
    "CurPrncplBal": 30,
    "SchdldPmtFrqcy": 34,
    "PmtDue": 37,
    "BllnAmt": 38,
    "DwnPmtAmt": 39,
    "CurRate": 40,
    "Manfctr": 53,
    "VhclCond": 56,
    "ValtnAmt": 60,
    "NbOfDaysInArrears": 69,
    "AcctSts": 70,
    "DfltOrFrclsrRsn": 71,
    "GrssDflt": 72,
    "AllctdLoss": 74,
    "CmltvRcvrs": 76,
    "SalePric": 77,
}
_PLACES = {element: at for at, element in enumerate(_ELEMENTS)}
_WRAPPERS = ("Val", "Amt", "Sgn", "Dt", "Cd", "Nb", "Rate")


class Auth099(Records):
    fields = [f"AUTL{number}" for number in _ELEMENTS.values()]

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.path: list[str] = []
        self.report: dict[int, str] = {}  # the deal and cut-off date, which head the records

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        element = tag.rpartition(" ")[2]
        if self.path[-1:] == ["UndrlygXpsrData"] and element != "AutomblLn":
            raise InputError(
                f"{self.name}, record {self.count + 1:,}: {element[:40]} is not an automobile loan,"
                " and only Annex 5 is read as XML. Export the report as CSV, and map its columns."
            )
        if self.path[-1:] == [ROOT] and element == "Cxl":
            raise InputError(
                f"{self.name} cancels an earlier report. Remove both from the tape, or list them"
                " under ignore in [tape]."
            )
        self.path.append(element)
        self.text.clear()
        if len(self.path) > _limits.XML_DEPTH:
            raise self.too_deep()
        if "Ccy" in attributes and self.path[-3:-2] in (["OrgnlPrncplBal"], ["CurPrncplBal"]):
            self.cells[_PLACES["Ccy"]] = attributes["Ccy"]

    def end(self, tag: str) -> None:
        element, value = self.path[-1], "".join(self.text).strip()
        self.text.clear()
        if element == "UndrlygXpsrRcrd":
            for at, given in self.report.items():
                self.cells[at] = given
            self.finish()
        elif value and "NonPrfrmgLn" not in self.path:  # Annex 10 uses some of the same names
            holder = next((each for each in reversed(self.path) if each not in _WRAPPERS), "")
            if holder in ("ScrtstnIdr", "CutOffDt"):
                self.report[_PLACES[holder]] = value
            elif holder in _PLACES and element != "Sgn":
                self.cells[_PLACES[holder]] = value
            elif holder in _PLACES and value in ("false", "0"):
                self.cells[_PLACES[holder]] = "-" + self.cells[_PLACES[holder]]
        self.path.pop()
