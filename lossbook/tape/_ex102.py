"""SEC ABS-EE Exhibit 102 as XML, streamed into rows."""

from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from lossbook.errors import InputError
from lossbook.tape import _limits
from lossbook.tape._grid import Layout, Row, store_rows
from lossbook.tape._schema import fold
from lossbook.tape._text import Text

_FIELDS = """
assetTypeNumber assetNumber reportingPeriodBeginningDate reportingPeriodEndingDate originatorName
originationDate originalLoanAmount originalLoanTerm loanMaturityDate originalInterestRatePercentage
interestCalculationTypeCode originalInterestRateTypeCode originalInterestOnlyTermNumber
originalFirstPaymentDate underwritingIndicator gracePeriodNumber paymentTypeCode subvented
vehicleManufacturerName vehicleModelName vehicleNewUsedCode vehicleModelYear vehicleTypeCode
vehicleValueAmount vehicleValueSourceCode obligorCreditScoreType obligorCreditScore
obligorIncomeVerificationLevelCode obligorEmploymentVerificationCode coObligorIndicator
paymentToIncomePercentage obligorGeographicLocation assetAddedIndicator
remainingTermToMaturityNumber reportingPeriodModificationIndicator servicingAdvanceMethodCode
reportingPeriodBeginningLoanBalanceAmount nextReportingPeriodPaymentAmountDue
reportingPeriodInterestRatePercentage nextInterestRatePercentage servicingFeePercentage
servicingFlatFeeAmount otherServicerFeeRetainedByServicer otherAssessedUncollectedServicerFeeAmount
scheduledInterestAmount scheduledPrincipalAmount otherPrincipalAdjustmentAmount
reportingPeriodActualEndBalanceAmount reportingPeriodScheduledPaymentAmount totalActualAmountPaid
actualInterestCollectedAmount actualPrincipalCollectedAmount actualOtherCollectedAmount
servicerAdvancedAmount interestPaidThroughDate zeroBalanceEffectiveDate zeroBalanceCode
currentDelinquencyStatus primaryLoanServicerName mostRecentServicingTransferReceivedDate
assetSubjectDemandIndicator assetSubjectDemandStatusCode repurchaseAmount demandResolutionDate
repurchaserName repurchaseReplacementReasonCode chargedoffPrincipalAmount recoveredAmount
modificationTypeCode paymentExtendedNumber repossessedIndicator repossessedProceedsAmount
"""
FIELDS = _FIELDS.split()
_POSITIONS = {fold(name): at for at, name in enumerate(FIELDS)}


def store_ex102(path: Path, name: str, target: Path) -> Layout:
    """A file may be one line, so a row's line is its number among the `assets` elements."""
    store_rows(_Records(name).read(path), len(FIELDS), target)
    return Layout(list(FIELDS))


class _Records:
    def __init__(self, name: str) -> None:
        self.name = name
        self.depth = self.count = 0
        self.text: list[str] = []
        self.cells = [""] * len(FIELDS)
        self.rows: list[Row] = []
        self.positions: dict[str, int] = {}

    def read(self, path: Path) -> Iterator[Row]:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self.text.append
        unfinished = 0
        try:
            for at, piece in enumerate(Text(path, self.name)):
                parser.Parse(piece if at else piece.lstrip(), False)
                unfinished = 0 if self.rows else unfinished + len(piece)
                if unfinished > 2 * _limits.LINE_BYTES:
                    raise InputError(
                        f"{self.name}: record {self.count + 1:,} is over the limit of"
                        f" {_limits.LINE_BYTES:,} characters."
                    )
                yield from self.rows
                self.rows.clear()
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise InputError(
                f"{self.name} is not well-formed XML after record {self.count:,}: {error}."
                " Download it again."
            ) from None
        yield from self.rows

    def _doctype(self, *_: object) -> None:
        # Entities can only be declared in a DOCTYPE, so this disables them all.
        raise InputError(f"{self.name} has a DOCTYPE, which EX-102 files never have. Remove it.")

    def _start(self, tag: str, _: dict[str, str]) -> None:
        self.depth += 1
        self.text.clear()
        if self.depth == 1:
            space, _gap, root = tag.rpartition(" ")
            if root != "assetData" or (space and "/autoloan/" not in space):
                raise InputError(f"{self.name} is XML, but not an EX-102 file of auto loans.")
        elif self.depth > _limits.XML_DEPTH:
            raise InputError(f"{self.name} nests elements over {_limits.XML_DEPTH} deep.")

    def _end(self, tag: str) -> None:
        self.depth -= 1
        if self.depth == 2:
            at = self.positions.get(tag)
            if at is None:
                at = self.positions[tag] = self._position(tag.rpartition(" ")[2])
            value = "".join(self.text).strip()
            self.cells[at] = f"{self.cells[at]};{value}" if self.cells[at] else value
        elif self.depth == 1:
            self.count += 1
            self.rows.append((self.count, self.cells))
            self.cells = [""] * len(FIELDS)

    def _position(self, field: str) -> int:
        if fold(field) not in _POSITIONS:
            raise InputError(
                f"{self.name}, record {self.count + 1:,}: {field[:60]!r} is not a field of EX-102."
            )
        return _POSITIONS[fold(field)]
