"""Random small torch programs. A step is Python source, so that a finding can be read and run."""

import copy
import random
import warnings

import torch
import torch.nn.functional as F

# a and b are any earlier values, x and y floating ones, m a matrix and v a vector. i and j are
# integer tensors, p and q boolean ones, and d a dimension of the first operand.
STEPS = """
a + b | a - b | a * b | a / (1 + b * b) | a * 2 | a * 1 | a + 0 | a * 1.0 | a / 1 | 1 - a | -a
a ** 2 | a ** 2.0 | a ** 1 | a ** 3 | 1.1 ** x.tanh() | x.abs() ** y.tanh() | a.add(b, alpha=2)
a.sin() | a.tanh() | x.sigmoid() | x.tanh().exp() | x.log() | x.sqrt() | x.abs().log1p() | x.erf()
(x.abs() + 0.1).lgamma() | (x.abs() + 0.1).digamma() | torch.special.log_ndtr(x) | x.asinh()
torch.special.i0e(x) | F.softplus(x) | F.logsigmoid(x) | F.relu(x) | F.elu(x) | F.gelu(x)
F.silu(x) | F.leaky_relu(x) | F.hardtanh(x) | F.softshrink(x) | x.sigmoid().logit(1e-3)
x.clamp(-1, 2) | x.clamp(min=y) | torch.maximum(a, b) | torch.logaddexp(x, y) | torch.lerp(x, y, 0.3)
torch.atan2(x, y + 0.1) | torch.xlogy(a, y.abs() + 1) | torch.addcmul(x, x, y) | x.nan_to_num()
x.floor() | x.sign() | x % 1.7 | x.detach() | x.clone() | copy.deepcopy(x.detach())
x > 0.3 | a >= b + 0.1 | a != 0 | p & q | p ^ q | ~p | p + q | p * x | x.isfinite() | p.long()
x.clamp(-9, 9).long() | x.clamp(-9, 9).int() | a.double() | a.float() | a.to(b.dtype) | i % 3
i // 2 | 7 // i | i % j | torch.where(p, a, b) | torch.where(p, x, 0.5) | x.masked_fill(p, 1.5)
x.masked_fill(p, y.sum()) | a.sum() | a.sum(d) | a.sum(d, keepdim=True) | a.sum(dtype=torch.float64)
x.mean() | x.mean(d) | x.tanh().prod() | x.tanh().prod(d) | a.max() | a.amin() | a.amax(d)
a.max(d).values | x.min(d).indices | x.argmax() | x.argmin(d) | p.any() | p.all(d) | x.median()
x.var() | x.std(d) | x.norm() | x.norm(1, d) | x.logsumexp(d) | x.softmax(d) | x.log_softmax(d)
a.cumsum(d) | x.tanh().cumprod(d) | x.logcumsumexp(d) | x.cummax(d).values | x.sort(d).values
x.argsort(dim=d, stable=True) | v.topk(2).values | a.count_nonzero() | v.diff() | x.nansum()
a.flatten() | a[None] | a[..., None] | a.squeeze() | a.squeeze(d) | a.unsqueeze(d) | a.flip(d)
a.roll(1, d) | a.t() | a.transpose(0, -1) | a.movedim(0, -1) | a.expand(2, *a.shape) | a.expand_as(b)
a.repeat(2, *[1] * a.ndim) | a.repeat_interleave(2, d) | a.reshape(-1, 1) | a[0] | a[..., -1] | a[1:]
a[::2] | a.unbind(d)[-1] | a.chunk(2, d)[-1] | a.split(1, d)[0] | v.unfold(0, 2, 1)
torch.cat([a, b], d) | torch.cat([a.flatten(), b.flatten()]) | torch.stack([a, b], d)
torch.tensor([x.sum(), 0.5]) | torch.tensor([p.any(), q.all()]) | torch.Tensor([p.any()])
F.pad(v, (1, 2)) | F.pad(m, (1, 0, 0, 1), value=0.5) | torch.ones_like(a) | a.new_zeros(2) + a.sum()
a[INDEX] | a[-INDEX] | a[..., INDEX] | m[INDEX, INDEX] | a[i] | v[i.flatten() % 2] | TABLE[i[None]]
v[x.flatten().long()] | v.gather(0, i.flatten().long()) | a.index_select(d, INDEX)
v.index_select(0, i.flatten()) | a.take(i.long()) | v[MASK] | v.masked_select(MASK) | x[x > 0].sum()
F.embedding(i, m) | F.one_hot(i.long() % 2, 2) | torch.bucketize(x.contiguous(), TABLE)
torch.searchsorted(v.detach().sort().values, TABLE) | v.index_add(0, INDEX, v[INDEX] * 2)
v.scatter_add(0, i.flatten()[:1].long(), v) | v.index_put((INDEX,), x.sum(), accumulate=True)
v.index_fill(0, i.flatten().long(), 0.5) | v.masked_scatter(MASK, v * 2)
v.scatter_reduce(0, INDEX, v.sin(), 'amax') | F.cross_entropy(v[None], i.flatten()[:1].long())
F.binary_cross_entropy_with_logits(x, y.sigmoid()) | F.mse_loss(x, x.sin()) | F.huber_loss(x, x.sin())
F.layer_norm(v, v.shape) | F.normalize(v, dim=0) | F.conv1d(v[None], MATRIX[:2, None, :2])
F.avg_pool1d(v[None], 2) | F.max_pool1d(v[None], 2) | F.linear(v, MATRIX, TABLE[:3])
x @ y | MATRIX @ x | x @ MATRIX | v @ (SPD @ v) | v.outer(v) | m @ m.T | torch.kron(v, v)
torch.einsum('ij,kj->ik', m, m) | m.trace() | m.diagonal() | v.diag() | m.tril() | m.triu(1)
torch.cdist(m, m + 1) | torch.linalg.cross(v, v.sin()) | torch.linalg.cholesky(m + 2 * torch.eye(len(m)))
torch.linalg.cholesky(spd(m)) | spd(m).inverse() | spd(m).logdet() | spd(m).det()
torch.linalg.solve(spd(m), m) | torch.linalg.solve(SPD, v) | torch.linalg.eigvalsh(spd(m) + ranks(m))
torch.linalg.svdvals(spd(m) + ranks(m)) | torch.matrix_exp(spd(m) / 9) | torch.fft.rfft(v).real
torch.linalg.solve_triangular(FACTOR, m, upper=False) | torch.cholesky_solve(m, FACTOR)
torch.linalg.solve_triangular(FACTOR.T, v[:, None], upper=True, unitriangular=True)
torch.linalg.solve_triangular(FACTOR, m, upper=False, left=False)
written(a, lambda t: t[0].mul_(2)) | written(a, lambda t: t.add_(b)) | written(a, lambda t: t[1:].zero_())
written(m, lambda t: t.diagonal().fill_(0)) | written(m, lambda t: t.fill_diagonal_(2.0))
written(x, lambda t: t[..., :1].fill_(y.sum())) | written(a, lambda t: t.copy_(b))
assigned(a, 0, b.sum()) | assigned(a, slice(1, None), 0) | assigned(x, p, 0.5) | assigned(v, MASK, v[:2])
assigned(torch.zeros(4), slice(1, 3), x.sum()) | assigned(torch.empty(2), ..., x.sum())
assigned(torch.zeros(3, 3), (INDEX[:2], INDEX[1:]), x.sum()) | assigned(v, i.flatten()[:1], y.sum())
x if p.any() else 2 * x | x * torch.equal(p, q) | or_else(lambda: torch.linalg.cholesky(m), m.sin())
or_else(lambda: v[i.flatten()[:1]], v[:1] + 5)
"""
STEPS = [step.strip() for line in STEPS.splitlines() for step in line.split(" | ") if step]
KINDS = {
    "ab": lambda value: True,
    "xy": torch.is_floating_point,
    "m": lambda value: value.is_floating_point() and value.ndim == 2,
    "v": lambda value: value.is_floating_point() and value.ndim == 1,
    "ij": lambda value: value.dtype in (torch.int32, torch.int64),
    "pq": lambda value: value.dtype == torch.bool,
}
FIRST_STEPS = ["t0[0]", "t0[:3]", "t0[2:6].view(2, 2)", "t0[1] > 0", "(t0[3:6].tanh() * 3).long()"]
DIMENSION = 6


def written(value, write):
    value = value.clone()
    write(value)
    return value


def assigned(target, place, value):
    target = target.clone()
    target[place] = value
    return target


def or_else(attempt, fallback):
    try:
        return attempt()
    except (torch.linalg.LinAlgError, IndexError):
        return fallback


def _names():
    matrix = torch.arange(9.0).view(3, 3).square().sin()
    spd = matrix @ matrix.T + torch.eye(3)
    return {
        **{f.__name__: f for f in (written, assigned, or_else, torch, copy)},
        "F": F,
        "spd": lambda m: m.tanh() @ m.tanh().T + torch.eye(len(m), dtype=m.dtype),
        "ranks": lambda m: 9 * torch.arange(len(m)).diag(),
        "INDEX": torch.tensor([1, 0, 1]),
        "MASK": torch.tensor([True, False, True]),
        "TABLE": torch.linspace(-1.1, 1.3, 5),
        "MATRIX": matrix,
        "SPD": spd,
        "FACTOR": torch.linalg.cholesky(spd),
    }


class Program:
    """A potential: a weighted sum of all its steps' values. Each step is valid at `start`."""

    def __init__(self, seed):
        self._names, self._steps = _names(), []
        chance = random.Random(seed)
        self.start = torch.randn(DIMENSION, generator=torch.Generator().manual_seed(seed))
        values = [self.start.clone().requires_grad_()]
        for source in [*FIRST_STEPS, "TABLE[1]", "MATRIX"]:
            self._try(source, {}, values)
        self._num_given, length = len(values), chance.randint(2, 7)
        while len(values) < self._num_given + length:
            source = chance.choice(STEPS)
            self._try(source, _operands(source, values, chance), values)
        self.is_narrow = any(value.dtype == torch.float32 for value in values)

    def _try(self, source, operands, values):
        step = source, compile(source, "<step>", "eval"), operands
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                value = self._evaluate(step, values)
                total = _total(value)
                slope = total.requires_grad and torch.autograd.grad(total, values[0], None, True)[0]
        except Exception:
            return
        if 0 < value.numel() <= 64 and (total + slope).isfinite().all():
            self._steps.append(step)
            values.append(value)

    def _evaluate(self, step, values):
        given = {name: n if name == "d" else values[n] for name, n in step[2].items()}
        return eval(step[1], self._names | given | {"t0": values[0]})

    def __call__(self, point):
        values = [point]
        for step in self._steps:
            values.append(self._evaluate(step, values))
        return sum(map(_total, values[self._num_given :]), point.sin().sum())

    def __str__(self):
        return "\n".join(f"t{n} = {s[0]}  # {s[2]}" for n, s in enumerate(self._steps, 1))


def _operands(source, values, chance):
    operands, used = {}, compile(source, "<step>", "eval")
    names = {*used.co_names, *(n for c in used.co_consts for n in getattr(c, "co_names", ()))}
    for letters, suits in KINDS.items():
        fitting = [n for n, value in enumerate(values) if suits(value)]
        for letter in sorted(names & set(letters)):
            operands[letter] = max(chance.choice(fitting), chance.choice(fitting))
    if "d" in names:
        rank = max(1, values[next(iter(operands.values()))].ndim)
        operands["d"] = chance.randrange(-rank, rank)
    return operands


def _total(value):
    return (value.flatten() * (2 + torch.arange(float(value.numel())).cos())).sum()
