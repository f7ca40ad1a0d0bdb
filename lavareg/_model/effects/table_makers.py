"""What maketables' ``ETable`` and statsmodels' ``summary_col`` look for on results."""

import sys
from typing import Any

import pandas as pd

from lavareg._reports.effects import covariance_label
from lavareg._reports.journal import facts
from lavareg._reports.records import EffectRecord, SampleRecord

_STATISTICS = {
    "N": "Observations",
    "n_clusters": "Clusters",
    "controls": "Control columns",
    "instruments": "Instruments",
    "strength": "First-stage strength",
}


class ForTableMakers:
    """Gives both the facts of `compare`'s table."""

    _record: EffectRecord
    _pvalues: Any
    summary_frame: Any

    def _sample(self) -> SampleRecord:
        raise NotImplementedError

    @property
    def pvalues(self) -> Any:
        """The two-sided p-value of each estimate."""
        # maketables takes anything with p-values for a statsmodels result, which has no
        # fixed effects, and tries that before its plug-in attributes.
        if sys._getframe(1).f_globals.get("__name__") == "maketables.extractors":
            raise AttributeError("pvalues")
        return self._pvalues

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that ``summary_col`` adds when it is given no ``info_dict``."""
        sample = self._sample()
        rows = {f"{name} FE": "Yes" for name in sample.effects} | facts(
            sample, self._record
        )
        return {name: lambda _, text=text: text for name, text in rows.items()}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.summary_frame().set_axis(
            ["b", "se", "t", "p", "ci95l", "ci95u"], axis=1
        )
        table[["ci90l", "ci90u"]] = self.summary_frame(0.1).iloc[:, -2:].to_numpy()
        return table.rename(index=str)

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # maketables splits this at every plus sign.
        names = (name.replace("+", " plus ") for name in self._sample().effects)
        return "+".join(" ".join(name.split()) for name in names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        label = covariance_label(self._sample(), self._record)
        return {"vcov_type": label, "clustervar": list(self._record.clusters) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        rows = facts(self._sample(), self._record)
        return [key for key, name in _STATISTICS.items() if name in rows]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_STATISTICS)

    def __maketables_stat__(self, key: str) -> Any:
        rows = facts(self._sample(), self._record)
        if key == "N":
            return self._sample().nobs
        return rows.get(
            "Standard errors" if key == "se_type" else _STATISTICS.get(key, "")
        )
