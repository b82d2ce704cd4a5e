"""The network that reads an encoded history and gives log(life / age) in one pass."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional

from edge_rul.forecast.encoding import CAPACITY_WIDTH, CHANNEL_WIDTH, SEQUENCE_WIDTH
from edge_rul.models import readers
from edge_rul.models.layers import Dense
from edge_rul.papers.sae_vmd_rvm.head import RvmHead

READERS = {
    "cnn-lstm-attention": readers.CnnLstmAttention,
    "dae-lstm": readers.DaeLstm,
    "lstm-transformer": readers.LstmTransformer,
}
_HIDDEN = 40
_BENDS = (-1.2, 0.0, 1.2)
_SUMMARY_NOISE = 0.07
_CHANNEL_NOISE = 0.2
_SPARSITY = 2e-4


class LifeHead(nn.Module):
    """One ensemble: a sequence reader, and beside it the first `width` inputs' summaries."""

    def __init__(self, architecture: str, members: int, width: int) -> None:
        super().__init__()
        self.members, self.width = members, width
        summaries = width - SEQUENCE_WIDTH
        self.reader = READERS[architecture](members)
        self.direct = Dense(members, summaries, _HIDDEN)
        self.bent = Dense(members, summaries * len(_BENDS), _HIDDEN)
        self.mix = Dense(members, _HIDDEN + readers.WIDTH, _HIDDEN)
        self.out = Dense(members, _HIDDEN, 1)
        noise = torch.full((summaries,), _CHANNEL_NOISE)
        noise[: CAPACITY_WIDTH - SEQUENCE_WIDTH] = _SUMMARY_NOISE
        self.noise: Tensor
        self.register_buffer("noise", noise, persistent=False)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor | float]:
        """Members (or 1) × rows × inputs to members × rows × 1, and the regularising loss."""
        sequence, summary = inputs[..., :SEQUENCE_WIDTH], inputs[..., SEQUENCE_WIDTH : self.width]
        lead = self.members if self.training else 1
        context, loss = self.reader(sequence.reshape(lead, -1, readers.PATCH_WIDTH))
        if self.training:
            summary = summary + self.noise * torch.randn_like(summary[0])
            norms = self.direct.weight.norm(dim=2).sum() + self.bent.weight.norm(dim=2).sum()
            loss = loss + _SPARSITY * norms / self.members
        # Soft steps let the first layer split each input by range, as a tree does.
        steps = (2 * torch.cat([summary - bend for bend in _BENDS], -1)).tanh()
        hidden = functional.silu(0.5 * (self.direct(summary) + self.bent(steps)))
        hidden = functional.dropout(hidden, 0.1, self.training)
        hidden = functional.silu(self.mix(torch.cat([hidden, context], -1)))
        return functional.softplus(self.out(hidden)), loss


class LifeNetwork(nn.Module):
    """Rows × inputs to rows × members: an ensemble on capacity, then one on all channels.

    One ensemble trained to do without its channels at times was measurably worse with them.
    """

    def __init__(self, architecture: str, members: int, channels: int) -> None:
        super().__init__()
        self.architecture = architecture
        widths = dict.fromkeys((CAPACITY_WIDTH, CAPACITY_WIDTH + CHANNEL_WIDTH * channels))
        self.heads = nn.ModuleList(
            LifeHead(architecture, members, width)
            if architecture in READERS
            else RvmHead(members, width)
            for width in widths
        )

    def fused(self) -> "LifeNetwork":
        """The same function with both ensembles as one, which halves a runtime's operators."""
        narrow, wide = self.heads[0], self.heads[-1]
        if narrow is wide or not (isinstance(narrow, LifeHead) and isinstance(wide, LifeHead)):
            return self
        tensors = narrow.state_dict()
        for name, blocks in (("direct.weight", 1), ("bent.weight", len(_BENDS))):
            by_block = tensors[name].unflatten(1, (blocks, -1))
            tensors[name] = functional.pad(by_block, (0, 0, 0, wide.width - narrow.width)).flatten(
                1, 2
            )
        head = LifeHead(self.architecture, 2 * wide.members, wide.width)
        head.load_state_dict({k: torch.cat([tensors[k], v]) for k, v in wide.state_dict().items()})
        network = copy.deepcopy(self)
        network.heads = nn.ModuleList([head])
        return network.eval()

    def forward(self, inputs: Tensor) -> Tensor:
        shared = inputs.unsqueeze(0)
        return torch.cat([head(shared)[0] for head in self.heads]).sum(2).transpose(0, 1)
