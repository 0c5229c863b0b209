"""Real solid harmonics: the polynomials that solve Laplace's equation."""

import numpy as np


def solid_harmonics(points: np.ndarray, order: int) -> np.ndarray:
    """Return those of degree 0 to ``order``, shape (n_functions, n_points)."""
    table = _table(points, order)
    return _real_parts(table, np.tril_indices(order + 1))


def harmonic_gradients(points: np.ndarray, order: int) -> np.ndarray:
    """Return gradients of degree 1 to ``order``, shape (n_functions, n_points, 3)."""
    # A derivative lowers the degree by one, and steps m by -1, 0 or +1.
    lower = _table(points, order)[:-1]
    down = np.concatenate([-lower[:, 1:2].conj(), lower[:, :-1]], axis=1)
    up = np.roll(lower, -1, axis=1)
    up[:, -1] = 0
    gradient = np.stack([(down - up) / 2, 1j * (down + up) / 2, lower], axis=-1)
    return _real_parts(gradient, np.tril_indices(order, 1, order + 1))


def harmonic_indices(order: int) -> np.ndarray:
    """Return the degree l and order m of each gradient; m < 0 stands for the sine."""
    degree, m = np.tril_indices(order, 1, order + 1)
    return np.array([np.r_[degree, degree[m > 0]] + 1, np.r_[m, -m[m > 0]]])


def multipole_gradients(points: np.ndarray, order: int) -> np.ndarray:
    """Return gradients of the harmonics that decay outward, laid out like the others.

    They are R / r^(2l + 1) for each solid harmonic R of degree l (Kelvin's transform).
    """
    rows, m = np.tril_indices(order, 1, order + 1)
    values = _real_parts(_table(points, order)[1:], (rows, m))
    power = 2 * harmonic_indices(order)[0][:, np.newaxis] + 1
    square = np.sum(points**2, axis=1)
    radial = (power * values / square)[..., np.newaxis] * points
    decay = square ** (-power / 2)
    return (harmonic_gradients(points, order) - radial) * decay[..., np.newaxis]


def _table(points: np.ndarray, order: int) -> np.ndarray:
    """Tabulate r^l P_lm exp(i m phi) / (l + m)! by [l, m, point]."""
    x, y, z = points.T
    square = x * x + y * y + z * z
    table = np.zeros((order + 1, order + 1, len(points)), complex)
    table[0, 0] = 1
    for degree in range(1, order + 1):
        m = np.arange(degree)[:, np.newaxis]
        row = (2 * degree - 1) * z * table[degree - 1, :degree]
        if degree > 1:
            row -= square * table[degree - 2, :degree]
        table[degree, :degree] = row / (degree**2 - m**2)
        table[degree, degree] = (
            (x + 1j * y) / (2 * degree) * table[degree - 1, degree - 1]
        )
    return table


def _real_parts(table: np.ndarray, index: tuple[np.ndarray, ...]) -> np.ndarray:
    values = table[index]
    return np.concatenate([values.real, values[index[1] > 0].imag])
