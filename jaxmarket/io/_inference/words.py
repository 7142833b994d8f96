"""What headings say. A heading is split into words, and the words are looked up in these lists."""

import functools
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Literal, TypeAlias

Words: TypeAlias = tuple[str, ...]
Certainty: TypeAlias = Literal["sure", "maybe"] | None


def _folded(text: str) -> str:
    """Without letter case or accents."""
    parts = unicodedata.normalize("NFKD", text.casefold())
    return parts if parts.isascii() else "".join(part for part in parts if unicodedata.category(part)[0] != "M")


def _listed(text: str) -> frozenset[str]:
    return frozenset(_folded(text).split())


# The first of each pair of lists can mean nothing else, even above a column of numbers.
PLAIN_TRADER = _listed("buyer trader agent user person bidder consumer customer respondent row")
TRADER = PLAIN_TRADER | _listed(
    """advertiser student voter reviewer participant player member employee worker client applicant subject household
    people who team family tenant shopper rater judge pupil child kid guest resident heir owner account campaign
    bank investor staff candidate patient cust uid käufer kunde kunden bieter nutzer benutzer teilnehmer schüler
    acheteur utilisateur personne étudiant élève comprador cliente usuario persona estudiante alumno aluno acquirente
    utente studente koper klant kupujący klient покупатель клиент пользователь участник студент 买家 用户 客户 学生
    顧客 購入者 구매자"""
)
PLAIN_GOOD = _listed("good item product resource commodity column")
GOOD = PLAIN_GOOD | _listed(
    """keyword query movie film book paper submission course object thing what article asset alternative option slot
    project task room song track joke sku lot variable col prod game impression chore gift asin isbn gut ware artikel
    produkt objekt bien produit objet producto artículo produto prodotto articolo bene towar товар продукт предмет
    商品 物品 产品 상품"""
)
VALUE = _listed(
    """value valuation utility rating bid score preference wtp willingness worth val requirement endowment wert
    bewertung gebot nutzen valeur valor valore waarde wartość оценка ценность ставка 价值 评分 評価"""
)
AMOUNT = _listed("amount weight quantity qty price point star freq count offer pay betrag preis prix precio montant")
BUDGET = _listed("budget presupuesto orçamento budżet bütçe rozpočet budjetti begroting бюджет 预算 預算 予算 예산")
MEANS = _listed("income wealth entitlement fund allowance spend spending weight endowment einkommen revenu ingreso")
RETURN_TARGET = _listed("target roas troas roi")
RESERVE = _listed("reserve floor mindestpreis")
SUPPLY = _listed("supply supplies capacity capacities kapazität capacité capacidad vorrat angebot oferta запас")
STOCK = _listed("stock inventory available availability seat copies quantity qty unit quota bestand")
CAPACITY = SUPPLY | _listed("cap bandwidth bw")
DEMAND = BUDGET | _listed("demand trip volume flow amount value weight traffic bandwidth bw nachfrage demande demanda")
LANE = _listed("lane")
START = _listed("from tail source origin orig src start init u o a 1 von quelle de origine origen desde")
END = _listed("to head target sink destination dst dest end term v d b 2 nach ziel vers destino hasta")
NODE = _listed("node vertex zone taz station city airport site router junction stop point knoten noeud nodo")
IDENTIFIER = _listed(
    "id uuid guid uid pid sid eid identifier identifiant kennung matricule matrícula matrikel 学号 编号"
)
NUMBER = _listed("no nr num number nummer numéro code key index idx ref serial n номер 番号")
NAME = _listed("name label title nom prénom nombre nome naam vorname nachname surname imię имя фамилия 姓名 名前 이름")
STAMP = _listed("timestamp datetime zeitstempel horodateur")
TIME = STAMP | _listed("time date ts epoch created updated modified submitted started completed datum zeit fecha")
# Text under these describes a trader, and is not a good that was filled in with words.
REMARK = _listed(
    """comment note remark feedback description reason email mail address url phone group team department dept class
    section cohort country region city state gender sex category type status major role company organisation
    organization affiliation school language currency consent tag kommentar bemerkung bemerkungen anmerkung commentaire
    comentario observaciones"""
)
# Numbers under these more often describe a trader than value a good.
TRAIT = _listed(
    "age year birth dob zip zipcode postcode plz latitude longitude gender sex semester rank group cohort duration"
)
RANK = _listed("rank ranking position order place priority choice rang")
TOTAL = _listed(
    """total subtotal sum summe gesamt insgesamt gesamtsumme gesamtergebnis somme totaux suma soma totale totales
    totais somma totaal totalt summa yhteensä razem ogółem celkem spolu összesen toplam ukupno jumlah σύνολο итого
    всего сумма всього разом 合计 合計 总计 總計 総計 总和 小计 합계 총계 المجموع مجموع الإجمالي कुल รวม"""
)
AVERAGE = _listed("mean average avg median mittelwert durchschnitt moyenne promedio média среднее 平均")
EVERYTHING = _listed("all overall margin alle tous todos tutti все")
# Words that qualify a heading without changing what it heads, as in "Total daily budget in USD".
FILLER = _listed(
    """the of in per for by de du del des your my full first last given grand général geral total daily weekly monthly
    annual day week month max maximum initial starting remaining left available limit amount size unit usd eur gbp chf
    jpy cny inr dollar euro cent point token credit pct percent row column col"""
)
# Those of them that may stand in a heading for names, as in "Your first name".
NAME_FILLER = _listed("the of de du del des your my full first last given")
_KNOWN = frozenset().union(
    *(TRADER, GOOD, VALUE, AMOUNT, BUDGET, CAPACITY, DEMAND, START, END, NODE, IDENTIFIER, NUMBER, NAME, TIME, TOTAL),
    *(REMARK, FILLER, STOCK, MEANS, AVERAGE, LANE),
)
_SEAMS = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=\D)(?=\d)|(?<=\d)(?=\D)")
_LONGEST_COMPOUND = 24  # Letters. Longer runs are not headings run together, and would be slow to try.
_END_NAMES = 150


def _parts(word: str) -> Words | None:
    """A known word in the singular, or the known words that are run together in it, as in "fromnodeid"."""
    if word in _KNOWN or word.removesuffix("s") in _KNOWN:
        return (word if word in _KNOWN else word[:-1],)
    for cut in range(len(word) - 2, 1, -1) if len(word) <= _LONGEST_COMPOUND else ():
        if word[:cut] in _KNOWN and (rest := _parts(word[cut:])):
            return (word[:cut], *rest)
    return (word[:-6], "nummer") if word.endswith("nummer") else None


@functools.lru_cache(2**12)
def words_of(heading: str) -> Words:
    """The words of a heading, without a unit in brackets. "#" counts as "number"."""
    outside = re.sub(r"\([^()]*\)|\[[^][]*\]", " ", heading)
    text = re.sub("[#\u2116]", " number ", outside if re.search(r"\w", outside) else heading)
    found = re.findall(r"[^\W_]+", _folded(_SEAMS.sub(" ", text)))
    return tuple(part for word in found for part in _parts(word) or (word,))


def subject(words: Words) -> Words:
    """What a heading names or numbers: "customer" for "Customer Name" and for "id_customer"."""
    return tuple(word for word in words if word not in IDENTIFIER - TRADER and word not in NUMBER and word not in NAME)


def is_about(words: Words, kind: frozenset[str]) -> bool:
    """Whether a heading's last telling word is of this kind: "user_rating" is about a rating, and not a user."""
    telling = [word for word in subject(words) if word in kind or word not in FILLER]
    return bool(telling) and telling[-1] in kind


def says(words: Words, kind: frozenset[str], also: frozenset[str] = frozenset()) -> Certainty:
    """Whether a heading means this kind of thing: surely as "Daily budget", maybe as "Food budget", and not at all as
    "Budget hotel". Words of `also` leave it sure.
    """
    if kind.isdisjoint(words):
        return None
    if all(word in kind or word in FILLER or word in also or word.isdecimal() for word in words):
        return "sure"
    return "maybe" if words[-1] in kind else None


def mentioning(names: Sequence[Hashable], kind: frozenset[str]) -> list[tuple[int, Words]]:
    """The places and words of the names that have a word of this kind. Margins stand at the ends of a long list, and
    splitting every name would take longer than parsing the file, so in its middle only plain totals are sought.
    """
    ends = {*range(min(_END_NAMES, len(names))), *range(max(len(names) - _END_NAMES, 0), len(names))}
    if len(ends) < len(names) and "total" in "\n".join(map(str, names)).lower():
        ends.update(k for k, name in enumerate(names) if "total" in str(name).lower())
    return [(k, words) for k in sorted(ends) if not kind.isdisjoint(words := words_of(str(names[k])))]
