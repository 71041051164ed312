"""SEC ABS-EE Exhibit 102 as XML, streamed into rows."""

from pathlib import Path

from lossbook.errors import InputError
from lossbook.tape import _limits
from lossbook.tape._grid import Layout
from lossbook.tape._schema import fold
from lossbook.tape._xml import Records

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
    return _Assets(name).store(path, target)


class _Assets(Records):
    fields = FIELDS

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.positions: dict[str, int] = {}

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        self.text.clear()
        if self.depth == 1:
            space, _gap, root = tag.rpartition(" ")
            if root != "assetData" or (space and "/autoloan/" not in space):
                raise InputError(f"{self.name} is XML, but not an EX-102 file of auto loans.")
        elif self.depth > _limits.XML_DEPTH:
            raise self.too_deep()

    def end(self, tag: str) -> None:
        self.depth -= 1
        if self.depth == 2:
            at = self.positions.get(tag)
            if at is None:
                at = self.positions[tag] = self._position(tag.rpartition(" ")[2])
            value = "".join(self.text).strip()
            self.cells[at] = f"{self.cells[at]};{value}" if self.cells[at] else value
        elif self.depth == 1:
            self.finish()

    def _position(self, field: str) -> int:
        if fold(field) not in _POSITIONS:
            raise InputError(
                f"{self.name}, record {self.count + 1:,}: {field[:60]!r} is not a field of EX-102."
            )
        return _POSITIONS[fold(field)]
