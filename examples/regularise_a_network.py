"""A fusion penalty in any torch model: here it pulls stores' embeddings into segments."""

import torch

from fusiontorch import graphs, penalties

torch.manual_seed(0)
stores, price = torch.randint(12, (600,)), torch.randn(600, 1)
sensitivity = torch.where(stores < 6, -2.0, -0.5)[:, None]
demand = sensitivity * price + 0.5 * torch.randn(600, 1)

slopes = torch.nn.Embedding.from_pretrained(torch.zeros(12, 1), freeze=False)
graph, fusion = graphs.Complete(12), penalties.MCP(lam=0.2)
optimiser = torch.optim.Adam(slopes.parameters(), lr=0.1)
schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.985)
for _ in range(400):
    misfit = 0.5 * (slopes(stores) * price - demand).square().sum()
    optimiser.zero_grad()
    (misfit + 10 * fusion(graph(slopes.weight)).sum()).backward()
    optimiser.step()
    schedule.step()
print("Each store's price sensitivity:", slopes.weight.detach().ravel().round(decimals=2))
