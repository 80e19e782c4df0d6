"""What took more than two features to go wrong, so that the pairs need not meet it again."""

from dataclasses import replace

import numpy as np
import pytest
import reference

from xspde.model.base import process_of


def test_a_singular_system_has_no_covariance():
    """Priors and the dense engine ask for it at trial steps, which must then be rejected."""
    system = process_of(reference.system(2, True, 0)).systems[0]
    # The determinant now changes sign between the lowest wavenumbers and the highest.
    singular = replace(system, b=np.array([[1, 0.5], [0.5, 1]]), kappa=np.array([[1.0, 4], [4, 1]]))
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        singular.covariance(np.zeros(1))
