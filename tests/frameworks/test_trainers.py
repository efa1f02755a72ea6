"""Lightning, Accelerate, Hugging Face's Trainer and skorch, with the real packages."""

import pickle

import lightning
import pytest
import skorch
import torch
import transformers
from accelerate import Accelerator
from helpers.training import data, distance, flat, least_squares, sums_to_one
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_uapd import UAPD, LinearConstraint, TensorBoardLogger

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

X, y = data(dtype=torch.float32)
ANSWER = least_squares(X, y)


def loader(batch_size=64):
    return DataLoader(TensorDataset(X, y), batch_size)


class Regression(lightning.LightningModule):
    def __init__(self, skipped=None, **options):
        super().__init__()
        torch.manual_seed(0)
        self.linear, self.skipped, self.options = nn.Linear(6, 1), skipped, options
        self.rule = sums_to_one(self.linear)

    def training_step(self, batch, index):
        if index == self.skipped:
            return None
        loss = nn.functional.mse_loss(self.linear(batch[0]), batch[1])
        self.log("loss", loss)
        return loss

    def configure_optimizers(self):
        return UAPD(self.parameters(), constraints=self, **self.options)


def fit(model, batches, epochs, checkpoint=None, **options):
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(model, batches, ckpt_path=checkpoint)
    return trainer


@pytest.mark.parametrize(("precision", "error"), [("32-true", 1e-3), ("bf16-mixed", 0.03)])
def test_lightning(precision, error):
    fit(model := Regression(), loader(), 25, precision=precision)
    assert distance(model, ANSWER) < error


def test_lightning_resumes_mini_batches_bit_for_bit(tmp_path):
    fit(whole := Regression(), loader(16), 4)
    fit(Regression(), loader(16), 2).save_checkpoint(path := tmp_path / "half.ckpt")
    fit(resumed := Regression(), loader(16), 4, path)
    assert flat(resumed).equal(flat(whole))


def test_lightning_skips_a_batch():
    assert fit(Regression(skipped=1), loader(16), 2).optimizers[0].stats.step == 6


@pytest.mark.parametrize("option", [{"accumulate_grad_batches": 2}, {"gradient_clip_val": 0.1}])
def test_lightning_accumulation_and_clipping_are_named(option):
    cause = "accumulation" if "accumulate_grad_batches" in option else "clipping"
    with pytest.raises(RuntimeError, match=f"gradient {cause}.*line_search=False"):
        fit(Regression(), loader(16), 5, **option)


def test_lightning_with_clipping_and_accumulation_without_a_line_search():
    model = Regression(line_search=False)
    trainer = fit(model, loader(32), 150, accumulate_grad_batches=2, gradient_clip_val=1.0)
    assert trainer.optimizers[0].stats.step == 150
    assert distance(model, ANSWER) < 0.01


def test_lightning_registers_a_constraint_through_its_wrapper():
    class Late(Regression):
        def on_train_epoch_start(self):
            if self.current_epoch == 2:
                rule = LinearConstraint([1], 0.5, params=[self.linear.bias])
                self.optimizers().register_constraint(rule)

    fit(model := Late(), loader(), 4)
    assert model.linear.bias.item() == pytest.approx(0.5)


def test_lightning_logs_the_loss_of_each_step_from_the_stats():
    class Logging(Regression):
        def on_train_batch_end(self, *_):
            self.log("true", self.optimizers().stats.loss, on_step=False, on_epoch=True)

    trainer = fit(model := Logging(), loader(), 5)
    loss = nn.functional.mse_loss(model.linear(X), y)
    assert trainer.callback_metrics["true"].item() == pytest.approx(loss.item())


@pytest.mark.parametrize("line_search", [True, False])
def test_accelerate_may_not_drop_closures(line_search):
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), nn.Linear(6, 1)
    model, opt = accelerator.prepare(model, UAPD(model.parameters(), line_search=line_search))
    with pytest.raises(RuntimeError, match="Accelerate accumulates"):
        opt.step(lambda: model(X).sum())
    assert opt.optimizer.solve(lambda: nn.functional.mse_loss(model(X), y)).converged


def test_accelerate_with_accumulation():
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), nn.Linear(6, 1)
    model, opt = accelerator.prepare(
        model, UAPD(model.parameters(), constraints=sums_to_one(model))
    )
    for inputs, targets in [*loader(32)] * 300:
        with accelerator.accumulate(model):
            accelerator.backward(nn.functional.mse_loss(model(inputs), targets))
            opt.step()
            opt.zero_grad()
    assert opt.optimizer.stats.step == 300
    assert distance(model, ANSWER) < 0.01


@pytest.mark.filterwarnings("ignore:UAPD finds its own step size")
def test_hugging_face_trainer_saves_and_resumes(tmp_path):
    tokens = (torch.arange(32)[:, None] + torch.arange(8)) % 16
    texts = [{"input_ids": row, "labels": row} for row in tokens]

    def train(folder, checkpoint=None):
        torch.manual_seed(0)
        config = transformers.GPT2Config(
            vocab_size=16,
            n_positions=8,
            n_embd=16,
            n_layer=1,
            n_head=2,
            bos_token_id=0,
            eos_token_id=0,
        )
        model = transformers.GPT2LMHeadModel(config)
        centred = LinearConstraint(lambda W: W.sum(0), 0, params=[model.lm_head.weight])
        arguments = transformers.TrainingArguments(
            str(folder), max_steps=120, save_steps=60, use_cpu=True, disable_tqdm=True, report_to=[]
        )
        optimizers = UAPD(model.parameters(), constraints=centred), None
        trainer = transformers.Trainer(model, arguments, train_dataset=texts, optimizers=optimizers)
        trainer.train(resume_from_checkpoint=checkpoint)
        assert centred().abs().max() <= 1e-5
        return model.eval()

    whole = train(tmp_path / "whole")
    assert whole(tokens, labels=tokens).loss < 0.5
    assert flat(train(tmp_path / "resumed", str(tmp_path / "whole/checkpoint-60"))).equal(
        flat(whole)
    )


def test_accelerate(tmp_path):
    def prepare():
        accelerator, model = Accelerator(cpu=True), nn.Linear(6, 1)
        model.rule = LinearConstraint(torch.ones(1, 6).to_sparse(), 1, params=[model.weight])
        opt = UAPD(model.parameters(), constraints=model)
        return accelerator, *accelerator.prepare(model, opt)

    def train(accelerator, model, opt, steps):
        def closure():
            opt.zero_grad()
            accelerator.backward(loss := nn.functional.mse_loss(model(X), y))
            return loss

        for _ in range(steps):
            opt.step(closure)
        return model

    first, second = prepare(), prepare()
    with TensorBoardLogger(first[2], tmp_path / "log"):
        train(*first, 3)
    first[0].save_state(tmp_path / "state")
    second[0].load_state(tmp_path / "state")
    assert flat(train(*first, 20)).equal(flat(train(*second, 20)))
    assert distance(first[1], ANSWER) < 1e-3
    assert any((tmp_path / "log").iterdir())


@pytest.mark.parametrize(("batch_size", "error"), [(-1, 1e-3), (16, 0.1)])
def test_skorch(batch_size, error):
    torch.manual_seed(0)
    net = skorch.NeuralNetRegressor(
        nn.Linear(6, 1),
        optimizer=UAPD,
        optimizer__A=[1, 1, 1, 1, 1, 1, 0],
        optimizer__b=1,
        batch_size=batch_size,
        max_epochs=25,
        train_split=None,
        verbose=0,
    ).fit(X, y)
    assert distance(net.module_, ANSWER) < error
    assert (pickle.loads(pickle.dumps(net)).predict(X) == net.predict(X)).all()
    with pytest.raises(ValueError, match="initialize_optimizer"):
        net.set_params(optimizer__b=2).partial_fit(X, y)
    net.optimizer__b = 2
    net.initialize_optimizer().partial_fit(X, y, epochs=1)
    assert net.module_.weight.sum().item() == pytest.approx(2)
