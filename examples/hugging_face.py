"""A FlexibleQDA head on a Hugging Face encoder: fit, fine-tune, calibrate, save and load it.

It needs transformers and accelerate, and `data_full.json` of CLINC150 (Larson et al., 2019).
Run it with: python examples/hugging_face.py data_full.json saved_model
"""

import argparse
import json
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_optlik import FlexibleQDA


class IntentClassifier(transformers.BertPreTrainedModel):
    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self.bert = transformers.BertModel(config, add_pooling_layer=False)
        options = getattr(config, "head_options", {"covariance_type": "tied"})
        self.classifier = FlexibleQDA(config.hidden_size, config.num_labels, **options)
        self.post_init()

    def embed(self, input_ids: Tensor, attention_mask: Tensor, **_: Any) -> Tensor:
        """The mean of each text's tokens, at length 1."""
        tokens = self.bert(input_ids, attention_mask).last_hidden_state
        return nn.functional.normalize((tokens * attention_mask.unsqueeze(2)).sum(1))

    def forward(self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> dict[str, Any]:
        logits = self.classifier(self.embed(input_ids, attention_mask))
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}

    def fit_head(self, loader: DataLoader[Any], validation: DataLoader[Any] | None = None) -> None:
        head = FlexibleQDA.from_data(loader, backbone=self.embed, validation=validation)
        self.classifier = head
        # from_pretrained must build a head of the same shape before it can load this one.
        self.config.head_options = {
            "covariance_type": head.head.covariance_type,
            "rank": head.head.rank,
            "normalize": head.normalize,
            "linear": head.linear is not None,
        }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", help="a folder for the saved model")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    options = parser.parse_args(arguments)
    transformers.set_seed(0)

    pairs = json.loads(options.data.read_text(encoding="utf-8"))
    intents = sorted({intent for _, intent in pairs["train"]})
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    train, validation, test = (
        [{**tokenizer(text), "label": intents.index(intent)} for text, intent in pairs[part]]
        for part in ("train", "val", "test")
    )
    collator = transformers.DataCollatorWithPadding(tokenizer)

    def loader(examples: Any) -> DataLoader[Any]:
        return DataLoader(examples, batch_size=128, collate_fn=collator)

    def report(stage: str, model: IntentClassifier) -> None:
        accuracy, log_loss = model.classifier.evaluate(loader(test), backbone=model.embed)
        print(f"{stage}: {accuracy:.2%} correct, log loss {log_loss:.3f}")

    model = IntentClassifier.from_pretrained(options.model, num_labels=len(intents))
    model.fit_head(loader(train))
    report("fitted on the frozen encoder", model)

    settings = transformers.TrainingArguments(
        options.output,
        num_train_epochs=1,
        per_device_train_batch_size=32,
        learning_rate=2e-5,
        save_strategy="no",
        dataloader_pin_memory=False,
    )
    transformers.Trainer(model, settings, data_collator=collator, train_dataset=train).train()
    report("fine-tuned", model)

    # The encoder now knows the training rows, so other rows must show how sure the head may be.
    # This fit also makes `familiarity` work again.
    model.fit_head(loader(train), loader(validation))
    report("fitted again, with validation rows", model)
    with torch.no_grad():
        features = torch.cat([model.eval().embed(**batch) for batch in loader(test)])
    flagged = (model.classifier.familiarity(features) < 0.05).float().mean()
    print(f"familiarity < 0.05 flags {flagged:.1%} of the test rows")

    model.save_pretrained(options.output)
    report("saved and loaded", IntentClassifier.from_pretrained(options.output))


if __name__ == "__main__":
    main()
