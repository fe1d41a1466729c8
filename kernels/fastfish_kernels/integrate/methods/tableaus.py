"""The coefficients of the explicit methods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...compiler.trace import Value, dot

# Takes the states at the start, the step's length, the stages and a share of the step. Returns the states there.
DenseOutput = Callable[[list[Value], Value, list[list[Value]], Value], list[Value]]


@dataclass(frozen=True)
class Tableau:
    """Butcher's `a`, `c` and `b`, with the weights of the stages in an estimate of the error."""

    a: Sequence[Sequence[float]]
    c: Sequence[float]
    b: Sequence[float]
    error: Sequence[float]
    error_order: int  # the power of the step's length by which that estimate grows
    coarse_error: Sequence[float] = ()  # the weights of a second estimate, of lower order
    dense_output: DenseOutput | None = None  # without it, states within a step cost a further step


def _within_rk4(y: list[Value], h: Value, stages: list[list[Value]], share: Value) -> list[Value]:
    """Returns the states within a step to order 3, like the error estimate (Hairer, Nørsett and Wanner, II.6)."""
    square, cube = share * share, share * share * share * (2 / 3)
    weights = [h * (share - square * 1.5 + cube), h * (square - cube), h * (cube - square * 0.5)]
    return [value + dot(weights, [k[0], k[1] + k[2], k[3]]) for value, k in zip(y, zip(*stages))]


# Classical RK4. The fifth stage serves only the error estimate, and is dropped at fixed step.
# It lies at a new time, because an estimate from t + h alone is blind to errors of quadrature.
# It does not use k4, because Zonneveld's stage, which does, estimates zero error at h*lambda = -1.
RK4 = Tableau(
    a=[[], [1 / 2], [0, 1 / 2], [0, 0, 1], [3 / 16, 7 / 32, 11 / 32]],
    c=[0, 1 / 2, 1 / 2, 1, 3 / 4],
    b=[1 / 6, 1 / 3, 1 / 3, 1 / 6],
    error=[2 / 3, -2, -2, -2, 16 / 3],
    error_order=4,
    dense_output=_within_rk4,
)

# Dormand and Prince's method of order 8 (Hairer, Nørsett and Wanner, II.10), as SciPy has it.
DOP853 = Tableau(
    a=[
        [],
        [0.05260015195876773],
        [0.0197250569845379, 0.0591751709536137],
        [0.02958758547680685, 0, 0.08876275643042054],
        [0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792],
        [0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242],
        [0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125],
        [0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
         0.008273789163814023],
        [0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
         20.154067550477894, -43.48988418106996],
        [0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
         15.279233632882423, -33.28821096898486, -0.020331201708508627],
        [-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
         -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196],
        [2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188, 27.94888452941996,
         -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636],
    ],
    c=[0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726, 0.3333333333333333,
       0.25, 0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571, 1.0],
    b=[0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
       0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259],
    error=[0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
       -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294],
    error_order=8,
    coarse_error=[-0.18980075407240762, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
       -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082],
)  # fmt: skip
