import numpy as np
import pytest
from support import jacobian, mixed

from lddmm_cli.inference.parameters.vector import Parameters, keys


@pytest.mark.parametrize("key", keys(mixed()), ids=lambda key: key.path)
def test_each_kind_decodes_what_it_encodes_and_carries_errors_by_its_derivative(key):
    model, rng = mixed(d=3), np.random.default_rng(0)
    parameters = Parameters(model, [key], 0.2, 0.5)
    ((member, _),) = parameters
    np.testing.assert_allclose(key.value(parameters.model(parameters.vector(model))), key.value(model), atol=1e-12)

    theta = parameters.vector(model) + 0.1 * rng.normal(size=parameters.size)
    np.testing.assert_allclose(parameters.vector(parameters.model(theta)), theta, atol=1e-12)
    root = rng.normal(size=(parameters.size, parameters.size))
    slopes = jacobian(lambda x: np.ravel(member.decode(x)), theta)
    groups = member.grouped(root[:, 0]).shape
    errors = member.standard_error(
        theta, root.reshape(*groups, -1) @ root.reshape(*groups, -1).mT, np.zeros(parameters.size, bool)
    )
    np.testing.assert_allclose(errors.ravel(), np.linalg.norm(slopes @ root, axis=1), rtol=1e-6)
