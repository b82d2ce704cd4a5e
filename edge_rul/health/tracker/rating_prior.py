"""What a pack's rating and age say of its capacity: a prior, with room for a wrong label."""

import numpy as np

from edge_rul.health.tracker.constants import RATING


def with_rating(
    log_soh: float, std: float, service_years: float | None, extra_std: float
) -> tuple[float, float]:
    """The posterior mean and standard deviation of a measured ln(capacity / rating).

    Args:
        service_years: The pack's age then, if it is known.
        extra_std: Of the change since then, which widens the prior.
    """
    mean, prior_std = RATING.unknown_age, RATING.unknown_age_std
    if service_years is not None:
        loss = min(RATING.loss_per_service_year * service_years, RATING.most_loss)
        mean, prior_std = -loss, float(np.hypot(RATING.new_std, RATING.loss_std_fraction * loss))
    # A label must not outweigh the measurements, however rough they are.
    variances = np.array([max(prior_std, std), RATING.odd_std]) ** 2 + extra_std**2
    innovations, totals = np.array([mean, RATING.odd]) - log_soh, variances + std**2
    log_weights = np.log([1 - RATING.odd_probability, RATING.odd_probability])
    log_weights -= (innovations**2 / totals + np.log(totals)) / 2
    weights = np.exp(log_weights - log_weights.max())
    gains = std**2 / totals
    means = log_soh + gains * innovations
    posterior = float(np.average(means, weights=weights))
    variance = np.average(gains * variances + (means - posterior) ** 2, weights=weights)
    return posterior, float(np.sqrt(variance))
