"""An architecture from outside edge-rul: two dense layers on the whole capacity sequence."""

from edge_rul.models.layers import Dense
from edge_rul.models.sequence_encoder import PATCH_WIDTH, PATCHES, WIDTH, SequenceEncoder


class Perceptron(SequenceEncoder):
    def __init__(self, members):
        super().__init__(members)
        self.hidden = Dense(members, PATCHES * PATCH_WIDTH, 32)
        self.out = Dense(members, 32, WIDTH)

    def forward(self, patches):
        rows = self.noisy(patches).reshape(len(patches), -1, PATCHES * PATCH_WIDTH)
        return self.out(self.hidden(rows).relu()), 0.0
