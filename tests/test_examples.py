"""The examples on other libraries, offline and on tiny models."""

import json
import re

import pytest
import transformers

from examples import hugging_face, vision


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


@pytest.mark.slow
def test_hugging_face(tmp_path, capsys):
    topics, fillers = ["rain", "money", "music"], [f"word{i}" for i in range(12)]
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *topics, *fillers]
    transformers.BertTokenizer({w: i for i, w in enumerate(words)}).save_pretrained(tmp_path)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path)
    pairs = [
        [f"{a} {topic} {b} {topic}" + f" {a}" * (a < b), topic]
        for topic in topics
        for a in fillers
        for b in fillers
    ]
    parts = {"train": pairs[::5], "val": pairs[2::5], "test": pairs[1::5]}
    (tmp_path / "data.json").write_text(json.dumps(parts))

    hugging_face.main([f"{tmp_path}/data.json", f"{tmp_path}/saved", "--model", str(tmp_path)])
    *lines, flagged, last = capsys.readouterr().out.splitlines()
    fitted, tuned, again = (numbers(line) for line in lines if "% correct" in line)
    assert min(fitted[0], tuned[0], again[0]) > 90 and numbers(last) == again
    assert numbers(flagged)[1] < 10, flagged
    before, after = (
        transformers.BertModel.from_pretrained(p) for p in (tmp_path, tmp_path / "saved")
    )
    assert not before.embeddings.LayerNorm.bias.equal(after.embeddings.LayerNorm.bias)


@pytest.mark.slow
def test_vision(tmp_path, capsys):
    vision.main([f"{tmp_path}/digits.onnx", "--epochs", "4"])
    accuracy, difference = numbers(capsys.readouterr().out.splitlines()[-1])
    assert accuracy > 80 and difference < 1e-3
