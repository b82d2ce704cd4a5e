"""What a pack's rating and age say of its capacity: a prior, with room for a wrong label."""

import numpy as np

# ln(capacity / rating) of an ordinary pack: the mean and standard deviation.
_NEW, _NEW_STD = 0.0, 0.05
_LOSS_PER_SERVICE_YEAR, _MOST_LOSS, _LOSS_STD_FRACTION = 0.025, 0.2, 0.6
_UNKNOWN_AGE, _UNKNOWN_AGE_STD = -0.08, 0.09
# Some packs are mislabelled, damaged or worn out.
_ODD_PROBABILITY, _ODD, _ODD_STD = 0.25, -0.2, 0.35


def with_rating(
    log_soh: float, std: float, service_years: float | None, extra_std: float
) -> tuple[float, float]:
    """The posterior mean and standard deviation of a measured ln(capacity / rating).

    Args:
        service_years: The pack's age then, if it is known.
        extra_std: Of the change since then, which widens the prior.
    """
    mean, prior_std = _UNKNOWN_AGE, _UNKNOWN_AGE_STD
    if service_years is not None:
        loss = min(_LOSS_PER_SERVICE_YEAR * service_years, _MOST_LOSS)
        mean, prior_std = _NEW - loss, float(np.hypot(_NEW_STD, _LOSS_STD_FRACTION * loss))
    # A label must not outweigh the measurements, however rough they are.
    variances = np.array([max(prior_std, std), _ODD_STD]) ** 2 + extra_std**2
    innovations, totals = np.array([mean, _ODD]) - log_soh, variances + std**2
    log_weights = np.log([1 - _ODD_PROBABILITY, _ODD_PROBABILITY])
    log_weights -= (innovations**2 / totals + np.log(totals)) / 2
    weights = np.exp(log_weights - log_weights.max())
    gains = std**2 / totals
    means = log_soh + gains * innovations
    posterior = float(np.average(means, weights=weights))
    variance = np.average(gains * variances + (means - posterior) ** 2, weights=weights)
    return posterior, float(np.sqrt(variance))
